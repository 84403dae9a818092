"""The type of the next event: shares of the intensity, corrected by a softmax layer."""
