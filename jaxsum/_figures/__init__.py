"""The paper's figures and the sweep plot."""
