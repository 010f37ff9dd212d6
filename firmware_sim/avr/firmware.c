/* temloop firmware for the Arduino Uno: stamps spikes with Timer1 and sends them to the host.
 * It has run in simavr only. docs/firmware.md has the wiring.
 *
 *   D8 (ICP1)  rises at every spike, of either polarity
 *   D4 (T0)    the same signal: Timer0 counts the edges, which exposes an overwritten capture
 *   D2         high if the latest spike was positive, held by a latch
 *   D7         pull to ground to end the stream
 */
#include <avr/eeprom.h>
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

#include "wire.h"

enum { VERSION = 1 };
enum { HEADER_FRAME = 1, SPIKE_FRAME = 2, END_FRAME = 3 };
enum { SPIKE_BYTES = 3, OFFSET_SHIFT = 4, FULL_FRAME_SPIKES = 64, FRAMES_PER_HEADER = 16 };
enum { QUEUE_SLOTS = 128 }; /* a power of two; one stays empty */
#define HOLD_TICKS (F_CPU / 50)
#define LONGEST_HEARTBEAT_TICKS F_CPU
#define TICKS_PER_HEADER (F_CPU / 4)
#define BOOT_NUMBER_ADDRESS ((uint16_t *)0)

/* Capturing. Ticks have 32 bits here, and only their differences are used. */

static volatile uint32_t queued_tick[QUEUE_SLOTS];
static volatile uint8_t queued_pins[QUEUE_SLOTS];
static volatile uint8_t queue_head, queue_tail;
static volatile uint32_t dropped; /* once above 0, all captures are dropped until the queue is empty */

/* Extends the 16-bit counter by noticing that it went back. There is no overflow interrupt for a
 * capture to race or to starve. Call it with interrupts off, and at least once a wrap (4 ms). */
static inline __attribute__((always_inline)) uint32_t read_clock(void)
{
    static union {
        uint32_t ticks;
        struct { uint16_t counter, wraps; };
    } clock;
    uint16_t counter = TCNT1;
    if (counter < clock.counter)
        clock.wraps++;
    clock.counter = counter;
    return clock.ticks;
}

ISR(TIMER1_CAPT_vect)
{
    static uint8_t edges_seen;
    uint16_t captured = ICR1;
    uint8_t pins = PIND;
    uint32_t now = read_clock();
    /* Read last: if it shows one new edge, then the capture and the polarity are both that edge's. */
    uint8_t edges = TCNT0 - edges_seen;
    edges_seen += edges;

    uint8_t head = queue_head, next = (head + 1) & (QUEUE_SLOTS - 1);
    if (edges != 1 || dropped || next == queue_tail) {
        dropped += edges;
        return;
    }
    queued_tick[head] = now - (uint16_t)((uint16_t)now - captured);
    queued_pins[head] = pins;
    queue_head = next;
}

/* Framing. */

static struct {
    uint8_t version, kind;
    uint16_t boot, sequence;
    uint32_t count;
    uint64_t start_tick;
} prefix = {.version = VERSION};

static struct {
    uint64_t clock_hz;
    uint32_t baud, lost;
} header = {F_CPU, BAUD, 0};

static uint8_t frame_spikes, frames_since_header;
static uint32_t header_tick;
static uint32_t period = HOLD_TICKS;
static uint32_t covered_tick; /* every spike of this frame's window before this tick is in the frame */

static uint32_t since_frame_start(uint32_t tick)
{
    return tick - (uint32_t)prefix.start_tick;
}

static void wait_for_uart(void)
{
    uint8_t turn = 0;
    do {
        if (!turn++) { /* keeps the clock going while the queue drains and no capture comes */
            cli();
            read_clock();
            sei();
        }
    } while (wire_pump());
}

static void begin_frame(uint8_t kind)
{
    prefix.kind = kind;
    wire_put(&prefix, sizeof prefix);
    prefix.sequence++;
}

static void end_frame(const void *tail, uint8_t size)
{
    wire_put(tail, size);
    wait_for_uart();
    wire_send();
}

static void send_header(uint8_t kind)
{
    begin_frame(kind);
    end_frame(&header, sizeof header);
    frames_since_header = 0;
    header_tick = prefix.start_tick;
}

static void send_spikes(uint32_t end_tick)
{
    uint32_t span = since_frame_start(end_tick);
    if (!frame_spikes)
        begin_frame(SPIKE_FRAME);
    end_frame(&span, sizeof span);
    prefix.start_tick += span;
    prefix.count += frame_spikes;
    frame_spikes = 0;
    if (++frames_since_header >= FRAMES_PER_HEADER || end_tick - header_tick >= TICKS_PER_HEADER)
        send_header(HEADER_FRAME);
}

static void add_spike(uint32_t tick, bool positive)
{
    if (frame_spikes == FULL_FRAME_SPIKES || since_frame_start(tick) > HOLD_TICKS)
        send_spikes(tick);
    if (!frame_spikes++)
        begin_frame(SPIKE_FRAME);
    uint32_t word = since_frame_start(tick) << OFFSET_SHIFT | positive;
    wire_put(&word, SPIKE_BYTES);
    covered_tick = tick + 1;
    period = HOLD_TICKS;
}

/* Leaves a hole between two windows. The jump in the count tells the host that it held spikes. */
static void skip_lost_spikes(uint32_t lost, uint32_t now)
{
    if (since_frame_start(covered_tick))
        send_spikes(covered_tick);
    prefix.start_tick += since_frame_start(now);
    prefix.count += lost;
    header.lost += lost;
    period = HOLD_TICKS;
}

static void send_due_frame(uint32_t now)
{
    if (since_frame_start(now) < period)
        return;
    if (!frame_spikes)
        period += period / 8;
    if (period > LONGEST_HEARTBEAT_TICKS)
        period = LONGEST_HEARTBEAT_TICKS;
    send_spikes(now);
}

/* Moves time on to now, unless a capture from before now is still on its way. */
static bool catch_up(void)
{
    cli();
    uint32_t now = read_clock();
    if (TIFR1 & _BV(ICF1) || queue_head != queue_tail) {
        sei();
        return false;
    }
    uint32_t lost = dropped;
    dropped = 0;
    sei();
    if (lost)
        skip_lost_spikes(lost, now);
    else
        send_due_frame(now);
    covered_tick = now;
    return true;
}

static void start(void)
{
    prefix.boot = eeprom_read_word(BOOT_NUMBER_ADDRESS) + 1;
    eeprom_write_word(BOOT_NUMBER_ADDRESS, prefix.boot);
    eeprom_busy_wait();
    PORTD = _BV(PD7);
    wire_start();
    TIMSK1 = _BV(ICIE1);
    TCCR0B = _BV(CS02) | _BV(CS01) | _BV(CS00); /* count rising edges on T0 */
    TCCR1B = _BV(ICES1) | _BV(CS10);            /* capture rising edges, at the full clock rate */
}

int main(void)
{
    start();
    sei();
    send_header(HEADER_FRAME);
    for (;;) {
        wire_pump();
        uint8_t tail = queue_tail;
        if (tail != queue_head) {
            add_spike(queued_tick[tail], queued_pins[tail] & _BV(PD2));
            queue_tail = (tail + 1) & (QUEUE_SLOTS - 1);
        } else if (catch_up() && !(PIND & _BV(PD7))) {
            break;
        }
    }
    TIMSK1 = 0;
    send_spikes(covered_tick);
    send_header(END_FRAME);
    wait_for_uart();
    cli();
    sleep_mode(); /* idle, so the UART still sends its last byte */
}
