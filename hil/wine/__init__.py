"""`make windows`: runs the tests in a Windows Python under Wine, on Debian.

Wine shows how rtctl behaves with Windows' calls, and nothing about Windows' timing.
"""
