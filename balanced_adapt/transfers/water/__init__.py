"""The water itself: its bed, thickness, content, volume and energy."""
