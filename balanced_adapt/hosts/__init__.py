"""Animate, Goalie and Thetis. Only this package imports them, and it patches nothing."""
