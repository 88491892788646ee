"""Request bytes in, a hold out; reply bytes in, a cost out. No I/O, and no SDK."""
