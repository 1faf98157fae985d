"""The network and eq. 1-17. Nothing here knows of search."""
