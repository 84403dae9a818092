"""What every model kind shares: the contract, the settings, events and statistics."""
