"""What every layer may use: types, optional packages, memory and clusters."""
