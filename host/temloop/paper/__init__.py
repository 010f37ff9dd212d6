"""The experiments of Alexandru and Dragotti (arXiv:1905.03183), with their numbers beside ours."""
