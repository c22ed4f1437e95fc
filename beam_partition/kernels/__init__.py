"""The inner loops, on whole arrays: encoding, random draws, capping and weighting. None of it uses Beam."""
