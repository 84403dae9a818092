"""Attribution: finding the click that a conversion names, whichever of the two comes first."""
