"""What the browser is sent to draw, as plain values. The browser shows all text as text."""
