"""STAND-INS for Nyx and Henson, which keep the tests quick and free of compilers. They solve no physics."""
