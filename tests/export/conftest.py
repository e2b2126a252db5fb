from hub_models import hub_folder

__all__ = ["hub_folder"]
