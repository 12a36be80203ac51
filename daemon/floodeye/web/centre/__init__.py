"""The control centre's pages and API. See docs/centre.md."""
