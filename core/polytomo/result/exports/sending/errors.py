"""Why sending failed. No message holds credentials."""


class SendError(OSError):
    """The destination could not be reached, or did not store every image. Another attempt may succeed."""


class Refusal(SendError):
    """The destination refuses the images themselves, so that another attempt would end the same way."""
