from emulated import emulator, emulators, one_core, pluto, running_emulators, soapy

__all__ = ["emulator", "emulators", "one_core", "pluto", "running_emulators", "soapy"]
