"""InferenceService, the model interface and the models. Torch loads only once a model runs."""
