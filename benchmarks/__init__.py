"""The measurements that the docs report. Run them from the repository's root, with nothing beside them."""
