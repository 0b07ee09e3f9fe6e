// Prints a connector's messages, one a line, until it is stopped. The arguments are its settings, as NAME=VALUE.
// With print.key=true, each follows its key and a tab, as Kafka's console consumer prints them.

import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.Properties;

public class Capture {
  public static void main(String[] arguments) {
    var settings = new Properties();
    for (String argument : arguments) {
      String[] parts = argument.split("=", 2);
      settings.setProperty(parts[0], parts[1]);
    }
    var out = new PrintStream(new FileOutputStream(FileDescriptor.out), true, StandardCharsets.UTF_8);
    boolean printsKeys = Boolean.parseBoolean(settings.getProperty("print.key"));
    DebeziumEngine.create(Json.class)
        .using(settings)
        .notifying(record -> out.println(printsKeys ? record.key() + "\t" + record.value() : record.value()))
        .build()
        .run();
  }
}
