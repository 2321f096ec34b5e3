"""InferenceService, the model interface and the models. Torch loads only once a model runs."""

import os

# torch reads this at its first allocation. With huge pages, a tile spends less time in page faults.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
