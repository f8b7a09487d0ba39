"""Whole-band calibration of radio telescope stations."""
