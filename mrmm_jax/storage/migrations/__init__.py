"""All that knows of earlier versions: how their checkpoints and rows become those of today."""
