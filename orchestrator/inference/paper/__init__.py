"""The emulators, likelihood and search of Takhtaganov, Lukić, Müller and Morozov, as they published them."""
