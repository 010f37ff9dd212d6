/* Sends the frames of docs/protocol.md through the ATmega328P's UART.
 * One frame is filled while the one before is sent. Nothing here uses interrupts. */
#ifndef WIRE_H
#define WIRE_H

#include <stdbool.h>
#include <stdint.h>

void wire_start(void);

/* Hands the UART a byte if it can take one. Call it often. False once everything is sent. */
bool wire_pump(void);

/* Adds to the frame being filled, which takes at most 249 bytes. */
void wire_put(const void *bytes, uint8_t size);

/* Adds the CRC and starts sending. Call it only after wire_pump() has returned false. */
void wire_send(void);

#endif
