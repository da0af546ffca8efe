import java.io.OutputStream;
import java.util.zip.ZipEntry;
import java.util.zip.ZipInputStream;

/** Reads a zip from standard input as a stream, which checks each CRC, and prints each entry's name and size. */
class ListZip {
    public static void main(String[] arguments) throws Exception {
        ZipInputStream zip = new ZipInputStream(new java.io.BufferedInputStream(System.in, 1 << 20));
        for (ZipEntry entry; (entry = zip.getNextEntry()) != null; ) {
            System.out.println(entry.getName() + " " + zip.transferTo(OutputStream.nullOutputStream()));
        }
    }
}
