"""Association: from one window's picks to strokes, each with its probability."""
