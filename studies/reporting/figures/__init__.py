"""The matplotlib figures of reports. Import `style` before the others."""
