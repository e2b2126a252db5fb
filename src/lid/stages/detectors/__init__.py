"""Stages that tell speech from everything else."""
