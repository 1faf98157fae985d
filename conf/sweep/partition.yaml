# The three plots of Fig. 3-5, over lambda
search.macro_band_share: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
