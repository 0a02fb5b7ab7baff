"""Features from a pretrained vision network, and the linear classifiers on them."""
