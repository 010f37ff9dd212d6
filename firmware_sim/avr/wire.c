#include "wire.h"

#include <avr/io.h>
#include <avr/pgmspace.h>

#define BAUD_TOL 3 /* 115200 baud is 2.1 % off at 16 MHz, and works */
#include <util/setbaud.h>

/* The table of CRC-32, worked out by the compiler: an entry is the XOR of one term for each set bit. */
#define TERM(n, bit, value) ((n) >> (bit) & 1 ? value##UL : 0)
#define CRC1(n)                                                                                      \
    (TERM(n, 0, 0x77073096) ^ TERM(n, 1, 0xEE0E612C) ^ TERM(n, 2, 0x076DC419) ^ TERM(n, 3, 0x0EDB8832) ^ \
     TERM(n, 4, 0x1DB71064) ^ TERM(n, 5, 0x3B6E20C8) ^ TERM(n, 6, 0x76DC4190) ^ TERM(n, 7, 0xEDB88320))
#define CRC4(n) CRC1(n), CRC1(n + 1), CRC1(n + 2), CRC1(n + 3)
#define CRC16(n) CRC4(n), CRC4(n + 4), CRC4(n + 8), CRC4(n + 12)
#define CRC64(n) CRC16(n), CRC16(n + 16), CRC16(n + 32), CRC16(n + 48)
static const uint32_t crc_table[256] PROGMEM = {CRC64(0), CRC64(64), CRC64(128), CRC64(192)};

static uint8_t buffers[2][256];
static uint8_t *frame;      /* the buffer being filled */
static uint8_t *fill;       /* its next free byte */
static uint8_t *cobs_code;  /* the byte that will hold the distance to the next zero */
static uint32_t crc;
static const uint8_t *unsent, *unsent_end;

static void open_frame(void)
{
    frame = buffers[frame == buffers[0]];
    frame[0] = 0;
    cobs_code = frame + 1;
    fill = frame + 2;
    crc = UINT32_MAX;
}

void wire_start(void)
{
    UCSR0A = USE_2X << U2X0;
    UBRR0 = UBRR_VALUE;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UCSR0B = _BV(TXEN0);
    /* The Uno's USB bridge has room for 128 bytes, doesn't check it, and may pass on only 64 a millisecond.
     * So a byte leaves only when Timer2 has wrapped, which is 62.5 times a millisecond. */
    TCCR2B = _BV(CS20);
    open_frame();
}

inline __attribute__((always_inline)) bool wire_pump(void)
{
    if (unsent == unsent_end)
        return false;
    if (TIFR2 & _BV(TOV2) && UCSR0A & _BV(UDRE0)) {
        TIFR2 = _BV(TOV2);
        UDR0 = *unsent++;
    }
    return true;
}

static inline void stuff(uint8_t byte)
{
    if (!byte) {
        *cobs_code = fill - cobs_code;
        cobs_code = fill;
    }
    *fill++ = byte;
}

void wire_put(const void *bytes, uint8_t size)
{
    const uint8_t *byte = bytes;
    uint32_t sum = crc;
    for (; size; size--, byte++) {
        sum = pgm_read_dword(&crc_table[(uint8_t)sum ^ *byte]) ^ sum >> 8;
        stuff(*byte);
        wire_pump();
    }
    crc = sum;
}

void wire_send(void)
{
    uint32_t check = ~crc;
    wire_put(&check, sizeof check);
    stuff(0); /* closes the last COBS block and stays as the delimiter */
    unsent = frame;
    unsent_end = fill;
    open_frame();
}
