"""When a solve stops: the criteria, the stall detector and every default tolerance."""
