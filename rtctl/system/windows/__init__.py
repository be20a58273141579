"""Windows' side of `rtctl.system`, for Windows 10 from version 1803.

Constants have the names and the values of Windows' headers.
"""
