"""What runs give back."""
