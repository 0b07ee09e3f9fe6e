import java.io.DataInputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Scanner;
import java.util.Set;
import java.util.TreeSet;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import org.apache.flink.runtime.checkpoint.Checkpoints;
import org.apache.flink.runtime.checkpoint.OperatorState;
import org.apache.flink.runtime.checkpoint.metadata.CheckpointMetadata;
import org.apache.flink.runtime.jobgraph.OperatorID;
import org.apache.flink.shaded.guava31.com.google.common.hash.Hashing;

/**
 * Fits a Flink 1.20 savepoint to a pipeline whose steps are fused in another way than when it was taken.
 *
 * <p>java -cp "$FLINK_HOME/lib/*" UpgradeSavepoint.java SAVEPOINT_FOLDER [LABEL ...]
 *
 * <p>It leaves out the operators that hold nothing. For each LABEL, the full name of a transform of an earlier
 * release, it also moves the sketches to the operator that has them now. It writes the file _metadata-upgraded
 * beside the savepoint's own _metadata, changes nothing else, and prints the flags to resume with.
 */
public class UpgradeSavepoint {
  private static final List<String> ENVIRONMENTS = List.of("docker", "process", "external");
  private static final Pattern TIMER = Pattern.compile("(ref_AppliedPTransform_[\\w-]+):ts-");

  public static void main(String[] arguments) throws Exception {
    if (arguments.length == 0 || !Files.isRegularFile(Path.of(arguments[0], "_metadata"))) {
      fail("give the folder of a savepoint, which has the file _metadata, and then the transforms' labels");
    }
    Path folder = Path.of(arguments[0]).toAbsolutePath();
    CheckpointMetadata old;
    try (var input = new DataInputStream(Files.newInputStream(folder.resolve("_metadata")))) {
      old = Checkpoints.loadCheckpointMetadata(input, ClassLoader.getSystemClassLoader(), folder.toString());
    }
    Map<OperatorID, OperatorState> operators = new LinkedHashMap<>();
    old.getOperatorStates().stream().filter(UpgradeSavepoint::holdsAnything)
        .forEach(operator -> operators.put(operator.getOperatorID(), operator));
    for (String label : List.of(arguments).subList(1, arguments.length)) {
      move(operators, label);
    }
    Path upgraded = folder.resolve("_metadata-upgraded");
    try (var output = Files.newOutputStream(upgraded)) {
      Checkpoints.storeCheckpointMetadata(
          new CheckpointMetadata(
              old.getCheckpointId(), operators.values(), old.getMasterStates(), old.getCheckpointProperties()),
          output);
    }
    System.out.println("--savepoint_path=" + upgraded + " --earlier_step_ids=" + String.join(",", stepIds(folder)));
  }

  /** The ids of the steps that have timers, which stand as plain text in a savepoint that is not compressed. */
  private static Set<String> stepIds(Path folder) throws Exception {
    Set<String> ids = new TreeSet<>();
    try (var files = Files.list(folder)) {
      for (Path file : files.filter(Files::isRegularFile).toArray(Path[]::new)) {
        try (var text = new Scanner(file, StandardCharsets.ISO_8859_1)) {
          for (text.useDelimiter("[^\\w:-]+"); text.hasNext(); ) {
            TIMER.matcher(text.next()).results().forEach(timer -> ids.add(timer.group(1)));
          }
        }
      }
    }
    return ids;
  }

  private static void move(Map<OperatorID, OperatorState> operators, String label) {
    boolean found = false;
    for (String environment : ENVIRONMENTS) {
      OperatorID now = readerOf(label + "/WithErasures", environment, ":0");
      // Without erasures, the sketches' step was one of two readers, which Beam numbered in no fixed order.
      for (String number : List.of(":0", ":1")) {
        OperatorState former = operators.remove(readerOf(label + "/Unwindow", environment, number));
        if (former != null) {
          operators.put(now, former.copyWithNewOperatorID(now));
        }
      }
      // This step only knew what it had told the next one.
      operators.remove(readerOf(label + "/Need", environment, ":0"));
      found |= operators.containsKey(now);
    }
    if (!found) {
      fail("the savepoint has no transform labelled " + label + "; give its full name, such as Outer/Inner");
    }
  }

  /** Beam names an operator after the PCollection that it reads, and Flink hashes that name. */
  private static OperatorID readerOf(String step, String environment, String number) {
    String name = step.codePointCount(0, step.length()) + step + ".None/beam:env:" + environment + ":v1" + number;
    return new OperatorID(Hashing.murmur3_128().hashString(name, StandardCharsets.UTF_8).asBytes());
  }

  private static boolean holdsAnything(OperatorState operator) {
    return operator.isFullyFinished() || operator.getCoordinatorState() != null
        || operator.getStates().stream().anyMatch(part ->
            part.getManagedKeyedState().hasState() || part.getRawKeyedState().hasState()
            || part.getInputChannelState().hasState() || part.getResultSubpartitionState().hasState()
            || Stream.concat(part.getManagedOperatorState().stream(), part.getRawOperatorState().stream())
                .flatMap(handle -> handle.getStateNameToPartitionOffsets().values().stream())
                .anyMatch(list -> list.getOffsets().length > 0));
  }

  private static void fail(String cause) {
    System.err.println("UpgradeSavepoint: " + cause);
    System.exit(2);
  }
}
