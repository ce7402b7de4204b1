raise ImportError("Commands are tested as a plain install has them, with no pandas.")
