"""Charts as inline SVG, which shows in any browser or mail reader with no script."""
