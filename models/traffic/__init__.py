"""What is offered to a queue, whatever its family: arrival processes and the laws of job sizes."""
