"""The engine: final renders, the viewport, and what is kept between them."""
