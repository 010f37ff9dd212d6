/* Runs the firmware's binary in simavr. A spike table on standard input drives its pins through a
 * model of the latch and the OR gate, and the UART's bytes go to standard output.
 *
 *   harness FIRMWARE.elf STOP_SECONDS [RESET_SECONDS] < spikes.csv > capture.bin
 *
 * Times count from the cycle in which the firmware first starts Timer1.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

enum { TCCR1B_ADDRESS = 0x81, COUNT_PIN = 4, POLARITY_PIN = 2, STOP_PIN = 7, CAPTURE_PIN = 0 };
#define PATIENCE_CYCLES (5 * F_CPU) /* for the firmware to start, and to finish once told to */

static avr_t *avr;

static void fail(const char *message, const char *detail)
{
    fprintf(stderr, "harness: %s %s\n", message, detail);
    exit(1);
}

static void set_pin(char port, int pin, bool level)
{
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(port), pin), level);
}

static void write_byte(avr_irq_t *irq, uint32_t byte, void *output)
{
    (void)irq;
    fputc(byte, output);
}

static void keep_uart_off_console(void)
{
    uint32_t flags = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
}

static bool step(void)
{
    int state = avr_run(avr);
    if (state == cpu_Crashed)
        fail("the firmware", "crashed");
    return state != cpu_Done;
}

static void run_to(avr_cycle_count_t cycle)
{
    while (avr->cycle < cycle)
        if (!step())
            fail("the firmware", "stopped early");
}

static void fire(avr_cycle_count_t cycle, bool positive)
{
    run_to(cycle);
    /* simavr steps by whole instructions, but the capture unit doesn't wait for one to end. */
    avr_cycle_count_t reached = avr->cycle;
    avr->cycle = cycle;
    set_pin('D', POLARITY_PIN, positive);
    for (int level = 1; level >= 0; level--) {
        set_pin('B', CAPTURE_PIN, level);
        set_pin('D', COUNT_PIN, level);
    }
    avr->cycle = reached;
}

static avr_cycle_count_t cycles(double seconds)
{
    return llrint(seconds * F_CPU);
}

int main(int argc, char **argv)
{
    if (argc < 3 || argc > 4)
        fail("usage:", "harness FIRMWARE.elf STOP_SECONDS [RESET_SECONDS] < spikes.csv > capture.bin");
    double stop = atof(argv[2]), reset = argc == 4 ? atof(argv[3]) : INFINITY;
    FILE *output = fdopen(dup(STDOUT_FILENO), "wb");
    if (!freopen("/dev/null", "w", stdout)) /* simavr chats there */
        fail("can't open", "/dev/null");

    static elf_firmware_t firmware;
    if (elf_read_firmware(argv[1], &firmware))
        fail("can't load", argv[1]);
    firmware.frequency = F_CPU;
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    keep_uart_off_console();
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), write_byte, output);

    avr_cycle_count_t origin = 0;
    while (!avr->data[TCCR1B_ADDRESS]) {
        origin = avr->cycle;
        if (!step() || origin > PATIENCE_CYCLES)
            fail("the firmware", "never started Timer1");
    }

    char line[256];
    double time, latest = 0;
    int channel, polarity;
    while (fgets(line, sizeof line, stdin)) {
        if (sscanf(line, "%lf,%d,%d", &time, &channel, &polarity) != 3) {
            if (latest > 0 && line[0] != '#' && line[0] > ' ')
                fail("expected time,channel,polarity but read", line);
            continue;
        }
        if (channel != 0 || !(time >= latest))
            fail("spikes must be on channel 0 and in order from time 0, unlike", line);
        if (time > stop)
            break;
        if (time >= reset) {
            run_to(origin + cycles(reset));
            avr_reset(avr);
            keep_uart_off_console();
            for (int level = 0; level <= 1; level++) { /* simavr forgets a pin until it changes */
                set_pin('D', STOP_PIN, level);
                set_pin('D', POLARITY_PIN, level);
            }
            reset = INFINITY;
        }
        fire(origin + cycles(time), polarity > 0);
        latest = time;
    }

    run_to(origin + cycles(fmax(stop, 0)));
    set_pin('D', STOP_PIN, 0);
    while (step())
        if (avr->cycle > origin + cycles(fmax(stop, 0)) + PATIENCE_CYCLES)
            fail("the firmware", "never ended its stream");
    return fclose(output) != 0;
}
