"""Loss networks: what dimensioning and adaptation share."""
