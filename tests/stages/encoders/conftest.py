from hub_models import family, hub_folder

__all__ = ["family", "hub_folder"]
