"""matRad workspaces, and the MATLAB files that hold them."""
