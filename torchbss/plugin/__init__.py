"""The BoTorch side. Importing BoTorch changes GPyTorch's settings, so only this folder does."""
