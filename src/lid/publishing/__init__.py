"""``lid push``: a model on the Hugging Face hub, with its card."""
