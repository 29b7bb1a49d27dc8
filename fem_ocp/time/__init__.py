"""The grid and the schemes. No other folder knows where a scheme's stages lie."""
