"""Load, move and save VOIs; fill them into masks, and trace them."""
