"""The scenario file, and the study that it makes together with a model."""
