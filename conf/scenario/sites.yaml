# Real positions. All else is as in random drops.
defaults:
  - random
  - _self_

kind: sites
stations: ???  # a table of base station positions
users: null    # a table of user positions; null spreads devices over the disc
centre: null   # [lat, lon], or [x, y] in metres; null is the median of the sites
