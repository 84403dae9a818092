"""The type of the next event: shares of the intensity and a Markov chain, joined by a softmax."""
