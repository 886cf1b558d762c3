package checks;

import java.nio.charset.StandardCharsets;
import java.util.Objects;

/** What the checks of Jedis and Lettuce share. */
final class Expect {
    static final byte[] BINARY_KEY = bytes("bin\0\377\r\n key");
    static final byte[] OTHER_BINARY_KEY = bytes("bin\0\376\r\n key");
    static final byte[] BINARY_ITEM = bytes("\0\376\r\n");
    static final byte[] OTHER_BINARY_ITEM = bytes("\0\375\r\n");

    static byte[] bytes(String text) {
        return text.getBytes(StandardCharsets.ISO_8859_1);
    }

    static void expect(Object got, Object wanted) {
        if (!Objects.deepEquals(got, wanted)) {
            throw new AssertionError("got " + got + ", not " + wanted);
        }
    }

    static void expectError(Runnable call, Class<? extends RuntimeException> kind, String text) {
        try {
            call.run();
        } catch (RuntimeException error) {
            if (kind.isInstance(error) && error.getMessage().contains(text)) {
                return;
            }
            throw error;
        }
        throw new AssertionError("got a reply, not the error " + text);
    }
}
