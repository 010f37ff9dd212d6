"""The paper's algorithms: moments, Cadzow and Prony."""
