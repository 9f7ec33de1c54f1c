"""Sky models and the visibilities that they predict."""
