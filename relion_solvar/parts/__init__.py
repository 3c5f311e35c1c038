"""What varies, where, how, and with what: pure functions of the fitted maps and latents."""
