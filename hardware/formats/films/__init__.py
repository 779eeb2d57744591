"""Files of frames. Each format's module lists what could be the film, as `Stack`s.

It has `stacks(path, files, width)`, where `files` is an `ExitStack` for whatever must stay open
while they are read, and `width` is the detector's if that is given.
"""
