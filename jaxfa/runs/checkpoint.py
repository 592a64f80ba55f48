def open_checkpoint(directory, identity):
    raise NotImplementedError
