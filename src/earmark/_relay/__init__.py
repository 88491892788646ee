"""What `earmark run` is made of: a child process, and a loopback server that meters for it."""
