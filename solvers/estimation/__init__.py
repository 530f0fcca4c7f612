"""What proposes, from the data: noise, background, faulty samples and PSFs. It knows no method."""
