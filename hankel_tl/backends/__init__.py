"""Array libraries, and the FFT hook specification, registry and built-in plugins."""
