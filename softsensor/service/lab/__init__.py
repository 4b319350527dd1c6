"""The lab book: results that people enter, correct, withdraw and confirm.

Each becomes samples, so it takes the path of any other result, and replays. Who did it and why is kept beside them.
"""
